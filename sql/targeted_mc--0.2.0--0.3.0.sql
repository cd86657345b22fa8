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

CREATE FUNCTION targeted_fit_table(
    model text, source text, columns text[] DEFAULT NULL, order_by text DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS jsonb
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE;
COMMENT ON FUNCTION targeted_fit_table(text, text, text[], text, jsonb) IS
    'Fits a model of a wide table and stores it in a new table, for targeted_fill.';

CREATE FUNCTION targeted_fill(model regclass, record anyelement, draw int DEFAULT NULL)
RETURNS anyelement
AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL RESTRICTED COST 1000;
COMMENT ON FUNCTION targeted_fill(regclass, anyelement, int) IS
    'Returns a record with its NULLs filled in: by their estimates, or by a numbered random draw.';

CREATE FUNCTION targeted_fill_explain(model regclass, record anyelement)
RETURNS TABLE (column_name text, value text, stddev float8, probability float8)
AS 'MODULE_PATHNAME' LANGUAGE c STABLE STRICT PARALLEL RESTRICTED COST 1000 ROWS 3;
COMMENT ON FUNCTION targeted_fill_explain(regclass, anyelement) IS
    'Lists the fills of a record, and says how sure each is.';
