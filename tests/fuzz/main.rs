//! Links libFuzzer to the targets in `targets.rs`, which the library includes so that they reach decoders that are not public.

#![no_main]

use facetfs as _;
