# Offline: the manual pages and standard library of the running Python.
name: sample
