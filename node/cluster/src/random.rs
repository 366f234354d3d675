//! Random numbers that replay from a seed.

/// The xoshiro256** generator. Its state is wider than a node id, so ids do not collide.
#[derive(Clone, Debug)]
pub struct Random([u64; 4]);

impl Random {
    pub fn from_seed(seed: u64) -> Random {
        Random::from_entropy([seed; 4])
    }

    pub fn from_entropy(words: [u64; 4]) -> Random {
        // The SplitMix64 finaliser spreads similar seeds apart.
        Random(std::array::from_fn(|index| {
            let step = 0x9e37_79b9_7f4a_7c15_u64.wrapping_mul(index as u64 + 1);
            let word = words[index].wrapping_add(step);
            let word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            let word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
            word ^ word >> 31
        }))
    }

    pub fn word(&mut self) -> u64 {
        let [a, b, c, d] = self.0;
        self.0 = [a ^ d ^ b, b ^ c ^ a, c ^ a ^ b << 17, (d ^ b).rotate_left(45)];
        b.wrapping_mul(5).rotate_left(7).wrapping_mul(9)
    }

    /// A number below `bound`, or zero if that is zero.
    pub fn below(&mut self, bound: u64) -> u64 {
        ((u128::from(self.word()) * u128::from(bound)) >> 64) as u64
    }

    pub fn index(&mut self, length: usize) -> usize {
        self.below(length as u64) as usize
    }
}
