"""Makes a run's data folder, once: pins the sources, copies those that are not streamed, and holds text out."""
