name: gan
generator: null # a file or training folder; null: the shipped one for training_image
