//! Seeded random work, done both in a split and in a plain directory, which must then agree.

mod contents;
mod names;
mod worker;
