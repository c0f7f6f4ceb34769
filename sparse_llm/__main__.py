"""`python -m sparse_llm`, which is also how torchrun starts an installed copy."""

from sparse_llm.cli.main import main

if __name__ == "__main__":
    main()
