"""The first stage of a run: from overrides to a frozen `Config`. No setting changes after it."""
