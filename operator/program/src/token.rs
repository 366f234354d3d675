//! Passwords and identities that nobody can guess.

use anyhow::{Result, anyhow};

/// 128 random bits in hexadecimal.
pub fn random_token() -> Result<String> {
    let mut random = [0; 16];
    getrandom::fill(&mut random).map_err(|error| anyhow!("no random numbers: {error}"))?;
    Ok(format!("{:032x}", u128::from_be_bytes(random)))
}
