//! Turns templates into random commands.
//!
//! In a template, `a|b` is a choice, `[ … ]` is optional, `{ … }` comes one to three times, `$name`
//! is drawn from a pool, `$same` repeats the last key, and `+` joins words that go together. A
//! template of one command is sometimes spoilt on purpose. One of several, split by `;`, never is.

use super::templates::{KEYS, POOLS};

const JUNK: &[&str] = &["", "x", "-1", "0", "1.5", "9223372036854775807", "99999999999999999999"];

pub struct Generator {
    state: u64,
    last_key: String,
}

impl Generator {
    pub fn new(seed: u64) -> Generator {
        Generator { state: seed, last_key: String::new() }
    }

    /// SplitMix64, so that a seed means the same whatever the versions of our dependencies.
    pub fn below(&mut self, bound: usize) -> usize {
        self.state = self.state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.state ^ (self.state >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ (mixed >> 31)) % bound as u64) as usize
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    pub fn commands(&mut self, template: &str) -> Vec<Vec<String>> {
        let mut commands = Vec::new();
        for part in template.split(';') {
            let mut words = Vec::new();
            self.expand(&part.split_whitespace().collect::<Vec<_>>(), &mut words);
            commands.push(words);
        }
        if let [words] = &mut commands[..]
            && self.below(8) == 0
        {
            self.spoil(words);
        }
        commands
    }

    fn spoil(&mut self, words: &mut Vec<String>) {
        let at = 1 + self.below(words.len());
        match self.below(3) {
            _ if at == words.len() => words.push(self.pick(JUNK).into()),
            0 => words.truncate(at),
            1 => _ = words.remove(at),
            // With a negative offset, Valkey's answer depends on its encoding of a sorted set.
            _ if words[at - 1] == "LIMIT" => words[at] = "x".into(),
            _ => words[at] = self.pick(JUNK).into(),
        }
    }

    fn expand(&mut self, mut tokens: &[&str], words: &mut Vec<String>) {
        while let Some(&token) = tokens.split_off_first() {
            let (closer, times) = match token {
                "[" => ("]", self.below(2)),
                "{" => ("}", 1 + self.below(3)),
                _ => {
                    let choice = self.pick(&token.split('|').collect::<Vec<_>>());
                    choice.split('+').for_each(|word| self.word(word, words));
                    continue;
                }
            };
            let end = tokens.iter().position(|&token| token == closer).expect("a closing bracket");
            (0..times).for_each(|_| self.expand(&tokens[..end], words));
            tokens = &tokens[end + 1..];
        }
    }

    fn word(&mut self, word: &str, words: &mut Vec<String>) {
        match word.strip_prefix('$') {
            None => words.push(word.into()),
            Some("same") => words.push(self.last_key.clone()),
            Some("long") => words.push("long".repeat(self.pick(&[20, 700, 2500]))),
            // Enough to leave the packed encodings.
            Some("many") => {
                let first = self.below(100);
                words.extend((first..first + 280).map(|number| number.to_string()));
            }
            Some(kind) if kind == "key" || KEYS.contains(&kind) => {
                let kind =
                    if kind == "key" || self.below(25) == 0 { self.pick(KEYS) } else { kind };
                self.last_key = format!("{kind}{}", self.below(3));
                words.push(self.last_key.clone());
            }
            Some(name) => {
                let pool = POOLS.iter().find(|pool| pool.0 == name).expect("a known pool");
                words.push(self.pick(&pool.1.split(' ').collect::<Vec<_>>()).into());
            }
        }
    }
}
