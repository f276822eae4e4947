"""The saved format, which docs/files.md describes.

Any change that an older reader would misread needs a new `archive.FORMAT`, and a step in `migrations.py`.
"""
