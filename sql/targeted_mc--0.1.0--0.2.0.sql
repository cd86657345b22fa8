-- From 0.1.0 to 0.2.0. No function is dropped or has its arguments changed, since views may depend on it.

CREATE FUNCTION targeted_refit(
    model regclass, rank int DEFAULT NULL, blocks int DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS jsonb
AS 'MODULE_PATHNAME' LANGUAGE c VOLATILE PARALLEL UNSAFE;
COMMENT ON FUNCTION targeted_refit(regclass, int, int, jsonb) IS
    'Fits a stored model again in place, with other arguments. Its grants and views stay.';
