//! The functions that choose a key's chain.

/// Bob Jenkins's `lookup3`, with little-endian words and a seed of 0.
pub fn jenkins(key: &[u8]) -> u32 {
    let mut state = [0xdead_beef_u32.wrapping_add(key.len() as u32); 3];
    let mut blocks = key.chunks(12).peekable();
    while let Some(block) = blocks.next() {
        let mut padded = [0; 12];
        padded[..block.len()].copy_from_slice(block);
        for (sum, word) in state.iter_mut().zip(padded.as_chunks().0) {
            *sum = sum.wrapping_add(u32::from_le_bytes(*word));
        }
        if blocks.peek().is_some() {
            for (round, bits) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
                let [x, y, z] = [round % 3, (round + 1) % 3, (round + 2) % 3];
                state[x] = state[x].wrapping_sub(state[z]) ^ state[z].rotate_left(bits);
                state[z] = state[z].wrapping_add(state[y]);
            }
        } else {
            for (round, bits) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
                let [x, y] = [(round + 2) % 3, (round + 1) % 3];
                state[x] = (state[x] ^ state[y]).wrapping_sub(state[y].rotate_left(bits));
            }
        }
    }
    state[2]
}

/// The format's first hash function, which Samba's persistent databases still have.
pub fn original(key: &[u8]) -> u32 {
    let terms = key.iter().zip((0..24).cycle().step_by(5)).map(|(&it, bits)| u32::from(it) << bits);
    let sum = terms.fold(0x238f_13af_u32.wrapping_mul(key.len() as u32), u32::wrapping_add);
    sum.wrapping_mul(1_103_515_243).wrapping_add(12_345)
}
