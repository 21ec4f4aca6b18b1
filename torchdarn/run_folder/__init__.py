"""A run on disk. `folder` claims, resumes and finishes it, and a `batch_writer` streams each batch into it."""
