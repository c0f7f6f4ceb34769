from sparse_llm.model.transformer import Transformer
from sparse_llm.training.init_from import find_origin


def our_model(folder):
    """As `train.init_from` reads it."""
    origin = find_origin(str(folder))
    origin.load_into(model := Transformer(origin.shape))
    return model
