"""The one place that sets the version. An editable install's metadata would keep an old one."""

__version__ = "0.4.0"
