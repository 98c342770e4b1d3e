//! The AMFS format and algorithms.
#![no_std]
