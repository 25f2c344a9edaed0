"""The napari plugin. Only napari imports this, through `napari.yaml`."""
