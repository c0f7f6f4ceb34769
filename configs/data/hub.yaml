# Any data set on the Hugging Face hub: data=hub data.repo=OWNER/NAME.
defaults:
  - local
  - _self_

name: hub
