from .collection import find_images as find_images
from .embedding import embed_images as embed_images
from .loading import load_model as load_model
