name: deconv-imaging
display_name: deconv
categories: ["Image Processing"]
contributions:
  commands:
    - id: deconv-imaging.find_psf
      title: Find a PSF
      python_name: deconv.ui.napari.widgets:FindPsf
    - id: deconv-imaging.deconvolve
      title: Deconvolve
      python_name: deconv.ui.napari.widgets:Deconvolve
    - id: deconv-imaging.combine
      title: Combine frames
      python_name: deconv.ui.napari.widgets:Combine
    - id: deconv-imaging.sample
      title: Open simulated filaments
      python_name: deconv.ui.napari.layers:sample_stack
  widgets:
    - command: deconv-imaging.find_psf
      display_name: Find a PSF
    - command: deconv-imaging.deconvolve
      display_name: Deconvolve
    - command: deconv-imaging.combine
      display_name: Combine frames
  sample_data:
    - command: deconv-imaging.sample
      key: filaments
      display_name: Filaments, widefield (simulated)
