"""What other tools leave in folders on S3, against moto's server on loopback."""

import pytest

from nnmint_dask import InputError, reconcile_dataset
from tests.support import triple


@pytest.mark.thorough
def test_objects_that_stand_in_for_folders_are_passed_over(s3):
    s3.pipe_file(f"{s3.root}/in/country=DE/p.parquet", triple([10, 3, 4]).to_parquet())
    for marker in ("country=DE_$folder$", "country=DE"):
        s3.pipe_file(f"{s3.root}/in/{marker}", b"")
    report = reconcile_dataset(f"{s3.root}/in", f"{s3.root}/out", keys="item")
    assert (report.rows, report.warnings) == (3, [])


def test_a_folder_within_a_delta_table_is_refused(s3):
    s3.pipe_file(f"{s3.root}/t/country=DE/p.parquet", triple([10, 3, 4]).to_parquet())
    s3.pipe_file(f"{s3.root}/t/_delta_log/00000000000000000000.json", b"{}")
    with pytest.raises(InputError, match="is part of a Delta Lake table"):
        reconcile_dataset(f"{s3.root}/t/country=DE", f"{s3.root}/out", keys="item")


def test_a_file_of_another_format_is_named(s3):
    s3.pipe_file(f"{s3.root}/f.orc", triple([10, 3, 4]).to_orc())
    with pytest.raises(InputError, match="is an ORC file"):
        reconcile_dataset(f"{s3.root}/f.orc", f"{s3.root}/out", keys="item")
