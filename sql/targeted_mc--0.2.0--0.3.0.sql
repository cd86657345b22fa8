-- From 0.2.0 to 0.3.0. No function is dropped or has its arguments changed, since views may depend on it.

CREATE FUNCTION svp_explain(
    source text, row_column text DEFAULT NULL, col_column text DEFAULT NULL, value_column text DEFAULT NULL,
    rank int DEFAULT NULL, blocks int DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (
    block int, pattern text, evidence float8, noise float8, lift float8, supported boolean,
    n_rows int, n_cols int, row_ids text[], col_ids text[])
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE ROWS 10;
COMMENT ON FUNCTION svp_explain(text, text, text, text, int, int, jsonb) IS
    'Finds the blocks in a table of (row, col, value), and says what sets each apart.';
