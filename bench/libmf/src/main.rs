//! LIBMF as a peer in the benchmark: `libmf-peer TRAIN TEST THREADS FACTORS EPOCHS LAMBDA`.
//!
//! The files hold (row, col, value) as native `f32`. Prints the seconds that the fit took, then each test estimate.

use std::error::Error;
use std::time::Instant;

fn read(path: &str) -> std::io::Result<Vec<[f32; 3]>> {
    let numbers: Vec<f32> = std::fs::read(path)?.as_chunks().0.iter().map(|&bytes| f32::from_ne_bytes(bytes)).collect();
    Ok(numbers.as_chunks().0.to_vec())
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [train, test, threads, factors, epochs, lambda] = &arguments[..] else {
        return Err("expected TRAIN TEST THREADS FACTORS EPOCHS LAMBDA".into());
    };
    let mut cells = libmf::Matrix::new();
    read(train)?.into_iter().for_each(|[row, col, value]| cells.push(row as i32, col as i32, value));
    let mut params = libmf::Model::params();
    params.threads(threads.parse()?).factors(factors.parse()?).iterations(epochs.parse()?).quiet(true);
    params.lambda_p2(lambda.parse()?).lambda_q2(lambda.parse()?);
    let started = Instant::now();
    let model = params.fit(&cells)?;
    println!("{}", started.elapsed().as_secs_f64());
    read(test)?.into_iter().for_each(|[row, col, _]| println!("{}", model.predict(row as i32, col as i32)));
    Ok(())
}
