"""Files on disk: reading text, replacing files safely, and finding the files that the package ships."""
