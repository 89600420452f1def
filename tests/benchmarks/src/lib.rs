//! What the benchmarks share. Each benchmark is a program in `src/bin/`.

pub mod classbench;
pub mod measure;
pub mod python;
