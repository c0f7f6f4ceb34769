import pytest

from tests.training.runs import TINY, launch, metrics, write_documents


@pytest.mark.slow
def test_training_on_the_cuda_sources_follows_the_dense_curve(tmp_path):
    text = write_documents(tmp_path / "text.jsonl", 40)
    curves = {}
    for backend in ("cuda-emulated", "dense"):
        overrides = [f"kernels.backend={backend}", "train.dtype=bf16", "train.batch_size=4", f"data.files={text}"]
        launch(*TINY, *overrides, f"run.dir={tmp_path / backend}").check()
        curves[backend] = metrics(tmp_path / backend)
    emulated, dense = curves.values()
    assert {row["kernels/sparse_layers"] for row in emulated} == {2}
    assert dense[-1]["loss/ce"] < 0.8 * dense[0]["loss/ce"]
    for row, wanted in zip(emulated, dense, strict=True):
        assert row["loss/ce"] == pytest.approx(wanted["loss/ce"], rel=0.01)
        assert row["sparsity/nonzeros"] == pytest.approx(wanted["sparsity/nonzeros"], rel=0.1)
