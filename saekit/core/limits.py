"""Size limits. Each lies above real use, so passing one means a wrong file or a wrong column."""

MAX_ROWS_READ_WHOLE = 20_000_000  # a Census streams, and has no limit on rows
MAX_CELLS_READ_WHOLE = 1_000_000_000
MAX_SHEET_CELLS = 50_000_000  # a sheet is held as a full rectangle while it is read
MAX_COLUMNS = 10_000
MAX_LINE_LENGTH = 1_000_000  # characters
MAX_UNPACKED_BYTES = 2 << 30  # of a zip, workbook or .gz that is read whole
MAX_SHAPES = 500_000
MAX_CATEGORIES = 1_000  # of one covariate
MAX_DESIGN_COLUMNS = 2_000  # coefficients of a model
MAX_TABLE_CELLS = 50_000_000  # of a cross-classification
