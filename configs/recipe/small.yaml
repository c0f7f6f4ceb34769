# @package _global_
# About five minutes on two cores. For your own text, add data=local data.files=PATH.
defaults:
  - small_adamw
  - /tuning: small
