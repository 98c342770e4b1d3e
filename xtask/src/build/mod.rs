//! Everything that a guest boots from, built on demand and cached outside the checkout.

pub mod debian;
pub mod kernel;
pub mod library;
pub mod module;
pub mod programs;
pub mod root;
pub mod source;
pub mod step;
pub mod stock;
pub mod suites;
pub mod toolchain;
