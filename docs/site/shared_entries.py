"""A docstring may describe several arguments in one entry, and Griffe then gives them all the first one's type."""

from griffe import DocstringSectionParameters, Extension, Function


class OwnTypes(Extension):
    def on_function(self, *, func: Function, **_: object) -> None:
        for section in func.docstring.parsed if func.docstring else ():
            if isinstance(section, DocstringSectionParameters):
                for entry in section.value:
                    if entry.name in func.parameters and not entry.name.startswith("*"):
                        declared = func.parameters[entry.name]
                        entry.annotation, entry.value = declared.annotation, declared.default
