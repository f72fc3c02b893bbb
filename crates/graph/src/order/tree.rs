//! Persistent vectors of counters. Trees share every block that they have in common, so a changed copy costs one path
//! and a merge only visits the blocks that differ.

const FAN_BITS: u32 = 3;
const FAN: usize = 1 << FAN_BITS;

/// Counters in a leaf, and the indices of blocks above that.
type Block = [u32; FAN];

/// The index of a root block. Block 0 is all zeros, at every level.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Tree(u32);

impl Tree {
    pub const EMPTY: Self = Self(0);
}

#[derive(Debug)]
pub struct Forest {
    blocks: Vec<Block>,
    root_level: u32,
    /// Blocks from here on belong to the one tree being built, and are changed in place.
    sealed: u32,
}

fn slot(key: u32, level: u32) -> usize {
    (key >> (level * FAN_BITS)) as usize % FAN
}

impl Forest {
    pub fn new(keys: usize) -> Self {
        Self { blocks: vec![[0; FAN]], root_level: (keys.max(2) - 1).ilog2() / FAN_BITS, sealed: 1 }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.blocks.as_slice())
    }

    /// Makes every tree so far immutable. Call it before keeping a tree.
    pub fn seal(&mut self) {
        self.sealed = self.blocks.len() as u32;
    }

    #[inline]
    pub fn get(&self, tree: Tree, key: u32) -> u32 {
        (0..self.root_level + 1).rev().fold(tree.0, |block, level| self.blocks[block as usize][slot(key, level)])
    }

    /// Makes the counter at `key` at least `value`.
    pub fn raise(&mut self, tree: Tree, key: u32, value: u32) -> Tree {
        if self.get(tree, key) >= value { tree } else { Tree(self.set(tree.0, self.root_level, key, value)) }
    }

    /// The greater of each pair of counters. `other` must be sealed.
    pub fn merge(&mut self, tree: Tree, other: Tree) -> Tree {
        Tree(self.merge_blocks(tree.0, other.0, self.root_level))
    }

    /// Calls `visit`, by rising key, with each counter that is greater in `tree` than in `base`.
    pub fn for_each_above(&self, tree: Tree, base: Tree, visit: &mut impl FnMut(u32)) {
        self.visit_blocks(tree.0, base.0, self.root_level, visit);
    }

    fn set(&mut self, block: u32, level: u32, key: u32, value: u32) -> u32 {
        let mut contents = self.blocks[block as usize];
        let entry = &mut contents[slot(key, level)];
        *entry = if level == 0 { value } else { self.set(*entry, level - 1, key, value) };
        self.replace(block, contents)
    }

    fn merge_blocks(&mut self, ours: u32, theirs: u32, level: u32) -> u32 {
        if ours == theirs || ours == 0 || theirs == 0 {
            return ours.max(theirs);
        }
        let (left, right) = (self.blocks[ours as usize], self.blocks[theirs as usize]);
        let merged: Block = std::array::from_fn(|slot| match level {
            0 => left[slot].max(right[slot]),
            _ => self.merge_blocks(left[slot], right[slot], level - 1),
        });
        match (merged == right, merged == left) {
            (true, _) => theirs,
            (_, true) => ours,
            _ => self.replace(ours, merged),
        }
    }

    fn replace(&mut self, block: u32, contents: Block) -> u32 {
        if block >= self.sealed {
            self.blocks[block as usize] = contents;
            return block;
        }
        self.blocks.push(contents);
        self.blocks.len() as u32 - 1
    }

    fn visit_blocks(&self, block: u32, base: u32, level: u32, visit: &mut impl FnMut(u32)) {
        if block == base || block == 0 {
            return;
        }
        for (&entry, &base_entry) in self.blocks[block as usize].iter().zip(&self.blocks[base as usize]) {
            if level > 0 {
                self.visit_blocks(entry, base_entry, level - 1, visit);
            } else if entry > base_entry {
                visit(entry);
            }
        }
    }
}
