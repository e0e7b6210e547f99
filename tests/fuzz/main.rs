//! Links libFuzzer to the targets in `src/fuzz.rs`, which reach decoders that are not public.

#![no_main]

use facetfs as _;
