from sparse_llm.model.transformer import Transformer
from sparse_llm.storage.source_model import open_source
from sparse_llm.training.step.parallel import fill_weights


def our_model(folder):
    """As `train.init_from` reads it."""
    source = open_source(str(folder))
    model = Transformer(source.shape)
    fill_weights(model, source.weights(dict(model.named_parameters()), source.shape))
    return model
