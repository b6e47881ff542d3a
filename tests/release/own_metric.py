"""A user's metric, as the released stores name it. Never edit the function: they hold a digest of it."""


def width(instance, u, v):
    return u.shape[1]
