import os
from pathlib import Path

# Workers and subprocesses share compiled code, apart from the user's own cache.
os.environ.setdefault("SQJAX_CACHE_DIR", str(Path(__file__).parent.parent / ".pytest_cache" / "compiled"))
# Most runs here are short, so compiling takes the time. Unoptimised code compiles in half of it.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import sqjax

sqjax.configure()
