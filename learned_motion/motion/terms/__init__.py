"""What a fit of the motion minimises: the misfit of images or counts, and its regularisers."""
