-- Generates ratings(viewer, film, stars): 400 made-up viewers, 160 made-up films, about half of the cells.
-- Three circles of viewers each know one genre well, and split over it into two camps.
DO $$ BEGIN PERFORM setseed(0.42); END $$;

CREATE FUNCTION pg_temp.normal() RETURNS float8 LANGUAGE sql
RETURN sqrt(-2 * ln(1 - random())) * cos(2 * pi() * random());

CREATE TABLE viewers AS
SELECT name || ' ' || chr(65 + (initial + 3 * place)::int % 26) || '.' AS viewer,
       (ARRAY['science fiction', 'western', 'horror'])[1 + floor(random() * 5)::int] AS circle,
       0.5 * pg_temp.normal() AS generosity,
       pg_temp.normal() AS mood,
       sign(random() - 0.5) * (0.7 + 0.5 * random()) AS camp
FROM unnest(string_to_array('Ada Ben Cleo Dev Elif Femi Gus Hana Ivan Jo Kai Lena Mei Nils Omar Pia Raj Sara Tom Uma', ' '))
         WITH ORDINALITY AS names (name, place),
     generate_series(1, 20) AS initial;

CREATE TABLE films AS
SELECT opening || ' ' || subject AS film, genre,
       0.5 * pg_temp.normal() AS quality,
       0.4 * pg_temp.normal() AS tone,
       sign(random() - 0.5) * (1.0 + 0.6 * random()) AS divisiveness
FROM (VALUES ('science fiction', 'Mars,Orbit Nine,the Nebula,Titan'),
             ('western', 'Dry Gulch,Red Mesa,Coyote Pass,the Canyon'),
             ('horror', 'the Crypt,the Cellar,Black Fen,the Asylum'),
             ('drama', 'Lisbon,the Orchard,the Harbour,Elm Court'),
             ('comedy', 'the Office,the Picnic,Camp Soggy,the Buffet')) AS genres (genre, subjects),
     unnest(string_to_array(subjects, ',')) AS subject,
     unnest(string_to_array('Return to,Escape from,Night at,The Road to,Beyond,Letters from,Back from,Farewell to', ','))
         AS opening;

CREATE TABLE ratings AS
SELECT viewer, film,
       least(5, greatest(1, round(2 * (3 + 0.35 * pg_temp.normal()
           + CASE WHEN circle = genre THEN camp * divisiveness ELSE generosity + quality + mood * tone END)) / 2))
           ::numeric(2, 1) AS stars
FROM viewers, films
WHERE random() < CASE WHEN circle = genre THEN 0.7 ELSE 0.45 END;

-- The same ratings with integer ids, and what those viewers ordered: mostly their own circle's genre.
ALTER TABLE viewers ADD viewer_id serial PRIMARY KEY;
ALTER TABLE films ADD film_id serial PRIMARY KEY;

CREATE TABLE stars AS SELECT viewer_id, film_id, stars FROM ratings JOIN viewers USING (viewer) JOIN films USING (film);

CREATE TABLE orders AS
SELECT viewer_id, film_id, timestamptz '2025-01-01' + random() * interval '365 days' AS ordered_at
FROM viewers, films
WHERE random() < exp(quality) * CASE WHEN genre = coalesce(circle, CASE WHEN mood > 0 THEN 'drama' ELSE 'comedy' END) THEN 0.3 ELSE 0.02 END;

-- A wide table with holes in it.
CREATE TABLE patients (id int PRIMARY KEY, height_cm numeric(4, 1), weight_kg numeric(4, 1), waist_cm int, glucose real, build text);
INSERT INTO patients
SELECT id, CASE WHEN random() < 0.9 THEN 170 + 9 * tall END,
       CASE WHEN random() < 0.8 THEN 72 + 7 * tall + 10 * stout + 2 * pg_temp.normal() END,
       CASE WHEN random() < 0.7 THEN 86 + 2 * tall + 9 * stout + 2 * pg_temp.normal() END,
       CASE WHEN random() < 0.7 THEN round((4 + exp(0.5 * stout + 0.2 * pg_temp.normal()))::numeric, 1) END,
       CASE WHEN random() < 0.2 THEN NULL WHEN stout > 0.5 THEN 'heavy' WHEN stout < -0.5 THEN 'slight' ELSE 'medium' END
FROM (SELECT id, pg_temp.normal() AS tall, pg_temp.normal() AS stout FROM generate_series(1, 600) id) AS people;

-- A month of hourly temperatures. Single readings are lost, and so are whole hours.
CREATE TABLE readings AS
SELECT timestamp '2025-03-01' + hour * interval '1 hour' AS at, 'room ' || room AS sensor,
       round((19 + room / 3.0 + 2 * sin(2 * pi() * (hour + room) / 24) + sin(hour / 40.0) + 0.1 * pg_temp.normal())::numeric, 2) AS celsius
FROM generate_series(0, 719) hour, generate_series(1, 6) room
WHERE hour % 37 <> 20 AND random() + 0 * room < 0.9 + 0 * hour;

-- A film is ordered mostly in the months after it comes out, and some orders are made again.
UPDATE orders SET ordered_at = timestamptz '2025-01-01' + interval '1 day' * ((film_id * 37 - 60 * ln(1 - random()))::numeric % 365);
INSERT INTO orders
SELECT viewer_id, film_id, ordered_at + random() * interval '90 days'
FROM orders, generate_series(1, 3) WHERE (viewer_id + 3 * film_id) % 7 = 0;
DELETE FROM orders WHERE ordered_at >= '2026-01-01';
