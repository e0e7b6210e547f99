//! The product as it is handed over: its manual, messages, promises and package.

mod compatibility;
mod layers;
mod manual;
mod mistakes;
mod service;

use crate::support::in_checkout;
