"""`sparse-llm doctor`: all that one short visit to a machine can show."""
