# @package _global_
# A minute or two on a laptop, offline.
defaults:
  - quickstart_adamw
  - /tuning: quickstart
