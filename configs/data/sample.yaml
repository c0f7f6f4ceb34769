# Offline: the manual pages and standard library of the running Python.
defaults:
  - local
  - _self_

name: sample
