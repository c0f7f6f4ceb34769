"""Makes tokens and names safe to show: neither can steer a terminal, reverse a line or hide."""


def escaped(character: str) -> str:
    return character.encode("unicode_escape").decode()


def printable(text: object) -> str:
    return "".join(character if character.isprintable() else escaped(character) for character in str(text))


def quoted(token: str) -> str:
    """In quotes, since a leading space makes another token."""
    return f'"{printable(token)}"'
