import os
from pathlib import Path

# Workers and subprocesses share compiled code, apart from the user's own cache.
os.environ.setdefault("SQJAX_CACHE_DIR", str(Path(__file__).parent.parent / ".pytest_cache" / "compiled"))

import sqjax

sqjax.configure()
