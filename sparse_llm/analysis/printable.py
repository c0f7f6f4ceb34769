"""Escapes tokens and names for display, so they cannot control a terminal, reverse a line or be invisible."""


def escaped(character: str) -> str:
    return character.encode("unicode_escape").decode()


def printable(text: object) -> str:
    return "".join(character if character.isprintable() else escaped(character) for character in str(text))


def quoted(token: str) -> str:
    """Quotes a token, so that a leading space is visible."""
    return f'"{printable(token)}"'
