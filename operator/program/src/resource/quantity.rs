//! Kubernetes quantities, such as `2Gi` and `500m`.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// It is checked only when it is read, so that the error can name the field.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Quantity(Value);

impl Quantity {
    /// The amount in plain units, unless it is malformed or negative.
    pub fn amount(&self) -> Option<f64> {
        let text = self.to_string();
        let digits = text.bytes().take_while(|byte| b"0123456789.+".contains(byte)).count();
        let (number, suffix) = text.split_at(digits);
        let place = |suffixes: &[&str]| suffixes.iter().position(|known| *known == suffix);
        let factor = if let Some(place) = place(&["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"]) {
            1024f64.powi(place as i32 + 1)
        } else if let Some(place) = place(&["n", "u", "m", "", "k", "M", "G", "T", "P", "E"]) {
            1000f64.powi(place as i32 - 3)
        } else {
            10f64.powi(suffix.strip_prefix(['e', 'E'])?.parse().ok()?)
        };
        Some(number.parse::<f64>().ok()? * factor).filter(|amount| amount.is_finite())
    }
}

impl From<&str> for Quantity {
    fn from(text: &str) -> Quantity {
        Quantity(text.into())
    }
}

impl fmt::Display for Quantity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Value::String(text) => text.fmt(f),
            other => other.fmt(f),
        }
    }
}

impl JsonSchema for Quantity {
    fn schema_name() -> Cow<'static, str> {
        "Quantity".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "x-kubernetes-int-or-string": true,
            "maxLength": 32,
            "x-kubernetes-validations": [{
                "rule": "isQuantity(string(self)) && !string(self).startsWith('-')",
                "message": "must be a quantity, such as 512Mi, 2Gi or 500m",
            }],
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_read_as_in_kubernetes() {
        let amount = |text: &str| Quantity(text.into()).amount();
        assert_eq!(
            ["1.5Ki", "2M", "500m", "1e3", "7"].map(amount),
            [1536.0, 2e6, 0.5, 1e3, 7.0].map(Some)
        );
        assert_eq!(["1GB", "1gi", "-1", "", "Gi", "1 Gi", "1e999"].map(amount), [None; 7]);
        assert_eq!(Quantity(2.into()).amount(), Some(2.0));
    }
}
