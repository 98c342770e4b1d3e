//! How a test fails.

use std::error::Error;
use std::fmt::{self, Display};
use std::io;
use std::panic::Location;

use rustix::io::Errno;

pub type Outcome<T = ()> = Result<T, Failure>;

/// An error that nobody expected, with the line whose `?` met it.
pub struct Failure {
    location: &'static Location<'static>,
    message: String,
}

impl Failure {
    #[track_caller]
    pub fn new(message: impl Display) -> Self {
        Self {
            location: Location::caller(),
            message: message.to_string(),
        }
    }
}

impl<E: Error> From<E> for Failure {
    #[track_caller]
    fn from(error: E) -> Self {
        Self::new(error)
    }
}

impl Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}", self.location, self.message)
    }
}

/// Asserts that a call failed, and with this error.
#[track_caller]
pub fn fails<T>(result: Result<T, impl Into<io::Error>>, expected: Errno) {
    match result.map_err(Into::into) {
        Ok(_) => panic!("the call succeeded, expected: {expected}"),
        Err(error) if Errno::from_io_error(&error) == Some(expected) => {}
        Err(error) => panic!("the call failed with: {error}, expected: {expected}"),
    }
}

/// Asserts that two runs of bytes are equal, without printing megabytes when they are not.
#[track_caller]
pub fn same(found: &[u8], expected: &[u8]) {
    if let Some(difference) = amfs_guest::difference(0, found, expected) {
        panic!("{difference}");
    }
}
