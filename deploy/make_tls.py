"""Write throw-away credentials for one Dask cluster: `python make_tls.py dask.pem`.

Whoever can read the file can run code on the cluster. A file that exists is kept.
"""

import os
import sys

from distributed import Security


def main(path: str) -> None:
    if os.path.exists(path):
        return
    made = Security.temporary().get_tls_config_for_role("scheduler")
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(made["key"] + made["cert"])


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
