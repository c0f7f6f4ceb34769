# @package _global_
# About a minute and a half on two cores, offline.
defaults:
  - quickstart_adamw
  - /tuning: quickstart
