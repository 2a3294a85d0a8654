//! Gives an example its store: the server whose address is the argument, or else a temporary file.

mod temporary;

use jube::{Client, Db};

pub fn run(example: fn(&Db) -> jube::Result<()>) -> Result<(), Box<dyn std::error::Error>> {
    let Some(addr) = std::env::args().nth(1) else { return temporary::with_temporary_store(example) };
    let client = Client::connect(&addr)?;
    Ok(example(&client)?)
}
