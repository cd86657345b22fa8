\echo 'A table of ratings:'
SELECT * FROM ratings ORDER BY viewer, film LIMIT 5;

\echo 'Some of the ratings that it lacks, from targeted_complete:'
SELECT row_id AS viewer, col_id AS film, round(value::numeric, 1) AS stars, round(stddev::numeric, 2) AS stddev, block
FROM targeted_complete('ratings') ORDER BY md5(row_id || col_id) LIMIT 8;

\echo 'Its blocks, from svp_blocks:'
SELECT block, n_rows AS viewers, n_cols AS films, rank, supported,
       (SELECT mode() WITHIN GROUP (ORDER BY genre) FROM films WHERE film = ANY (col_ids)) AS genre,
       array_to_string(col_ids[:2], ', ') AS for_example
FROM svp_blocks('ratings');

\echo 'The error on ratings that were held out, from targeted_evaluate:'
SELECT method, round(rmse::numeric, 3) AS rmse, round(coverage_90::numeric, 2) AS coverage_90
FROM targeted_evaluate('ratings');

\echo 'Five films for one viewer, from a stored model:'
SELECT targeted_fit('taste', 'ratings') AS info \gset
SELECT place, col_id AS film, round(value::numeric, 1) AS stars
FROM targeted_recommend('taste', (SELECT min(viewer) FROM ratings), 5);

\echo 'Segments of viewers, each with the film that most sets it apart:'
SELECT segment, size, id AS film, round(inside::numeric, 1) AS inside, round(outside::numeric, 1) AS outside
FROM targeted_segment_traits('taste', 'row', 1);

\echo 'A new viewer, and a refresh that takes them in:'
INSERT INTO ratings VALUES ('Newcomer', 'Return to Mars', 5);
SELECT info -> 'n_rows' AS viewers, info -> 'warm' AS warm FROM targeted_refresh('taste') AS info;

\echo 'Recommendations from orders alone, beside the best sellers:'
SELECT method, round(ndcg::numeric, 2) AS ndcg FROM targeted_evaluate_ranking('SELECT viewer_id, film_id FROM orders');

\echo 'A table with holes, and the same from targeted_impute:'
SELECT * FROM patients LIMIT 5;
SELECT * FROM targeted_impute(NULL::patients) LIMIT 5;

SELECT targeted_plot('taste') \g (format=unaligned tuples_only) target/demo.svg
\echo 'A picture of the blocks is in target/demo.svg.'
