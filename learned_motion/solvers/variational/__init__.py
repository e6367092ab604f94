"""Joint reconstruction of image and motion by minimising one objective."""
