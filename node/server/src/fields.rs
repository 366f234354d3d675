//! The `name:value` lines of INFO, to which each part adds its own.

use std::fmt::{Display, Write};

#[derive(Default)]
pub struct Fields(String);

impl Fields {
    pub fn add(&mut self, name: &str, value: impl Display) -> &mut Fields {
        write!(self.0, "{name}:{value}\r\n").expect("a string takes any text");
        self
    }

    pub fn flag(&mut self, name: &str, value: bool) -> &mut Fields {
        self.add(name, u8::from(value))
    }

    pub fn titled(title: &str) -> Fields {
        Fields(format!("# {title}\r\n"))
    }

    pub fn into_text(self) -> String {
        self.0
    }
}
