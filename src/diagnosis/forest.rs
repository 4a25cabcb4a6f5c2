//! Trees that are joined and split at will, and that refuse an edge which would close a cycle.
//!
//! These are Sleator and Tarjan's link-cut trees: an operation takes amortized logarithmic time,
//! however deep the trees are. Each tree is divided into paths that run towards its root, and each
//! path is kept as a splay tree, ordered from its end nearest the root.
//!
//! Walking to the root instead would make the benchmark's chains and bands quadratic.

use super::table::{Id, Table};

pub(super) struct Forest {
    /// A vertex has a node while it has a parent. So a root is on no path.
    nodes: Table<SplayNode>,
}

struct SplayNode {
    /// The node above in the splay tree. At the top of that, the parent of the path's first vertex.
    above: Id,
    /// The nodes below in the splay tree, on each side.
    below: [Option<Id>; 2],
}

/// The side that is nearer the root, and the other.
const NEARER: usize = 0;
const FARTHER: usize = 1;

impl Forest {
    pub(super) const fn new() -> Self {
        Self {
            nodes: Table::new(),
        }
    }

    /// Puts the root `child` under `parent`. Returns `false` instead if that would close a cycle.
    pub(super) fn link(&mut self, child: Id, parent: Id) -> bool {
        if self.root(parent) == child {
            return false;
        }
        let node = SplayNode {
            above: parent,
            below: [None; 2],
        };
        self.nodes.insert(child, node);
        true
    }

    /// Takes `child` from its parent, if it has one.
    pub(super) fn cut(&mut self, child: Id) {
        self.splay(child);
        let Some(node) = self.nodes.remove(child) else {
            return;
        };
        // The farther part of its path already names `child` as its parent.
        if let Some(nearer) = node.below[NEARER] {
            self.nodes[nearer].above = node.above;
        }
    }

    /// Also makes one path of all the vertices on the way, which pays for having passed them.
    pub(super) fn root(&mut self, start: Id) -> Id {
        let mut vertex = start;
        let mut passed = None;
        while self.nodes.get(vertex).is_some() {
            self.splay(vertex);
            let node = &mut self.nodes[vertex];
            node.below[FARTHER] = passed;
            passed = Some(vertex);
            vertex = node.above;
        }
        self.splay(start);
        vertex
    }

    /// Brings `vertex` to the top of its splay tree, and about halves the depths of those on the way.
    fn splay(&mut self, vertex: Id) {
        while let Some((above, side)) = self.place(vertex) {
            match self.place(above) {
                Some((_, upper_side)) if upper_side == side => self.rotate(above),
                Some(_) => self.rotate(vertex),
                None => {}
            }
            self.rotate(vertex);
        }
    }

    /// The node above `vertex` in its splay tree, and the side of that on which it is.
    fn place(&self, vertex: Id) -> Option<(Id, usize)> {
        let above = self.nodes.get(vertex)?.above;
        let below = self.nodes.get(above)?.below;
        if below[NEARER] == Some(vertex) {
            Some((above, NEARER))
        } else if below[FARTHER] == Some(vertex) {
            Some((above, FARTHER))
        } else {
            None
        }
    }

    /// Swaps `vertex` with the node above it, and keeps the path's order.
    fn rotate(&mut self, vertex: Id) {
        let (above, side) = self.place(vertex).expect("it is not at the top");
        if let Some((top, upper_side)) = self.place(above) {
            self.nodes[top].below[upper_side] = Some(vertex);
        }
        let other_side = if side == NEARER { FARTHER } else { NEARER };
        let between = self.nodes[vertex].below[other_side];
        if let Some(between) = between {
            self.nodes[between].above = above;
        }

        let lowered = &mut self.nodes[above];
        let top = lowered.above;
        lowered.above = vertex;
        lowered.below[side] = between;

        let raised = &mut self.nodes[vertex];
        raised.above = top;
        raised.below[other_side] = Some(above);
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    fn id(vertex: usize) -> Id {
        Id::new(8 + 8 * vertex).unwrap()
    }

    fn walk_to_root(parents: &[Option<usize>], mut vertex: usize) -> usize {
        while let Some(parent) = parents[vertex] {
            vertex = parent;
        }
        vertex
    }

    /// Each vertex links to one within `reach` after it, so a small reach makes long paths.
    fn compare_with_a_walk(vertices: usize, reach: usize, steps: usize) {
        let (mut forest, mut parents) = (Forest::new(), vec![None; vertices]);
        let mut state = 1_u32;
        let mut below = |limit: usize| {
            state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            (state >> 8) as usize % limit
        };
        let mut refused = 0;
        for _ in 0..steps {
            let child = below(vertices);
            if parents[child].is_none() {
                let parent = (child + below(reach + 1)) % vertices;
                let is_acyclic = walk_to_root(&parents, parent) != child;
                assert_eq!(forest.link(id(child), id(parent)), is_acyclic);
                if is_acyclic {
                    parents[child] = Some(parent);
                } else {
                    refused += 1;
                }
            } else if below(8) == 0 {
                forest.cut(id(child));
                parents[child] = None;
            }
            let asked = below(vertices);
            assert_eq!(forest.root(id(asked)), id(walk_to_root(&parents, asked)));
        }
        assert!(refused > 0);

        for vertex in 0..vertices {
            forest.cut(id(vertex));
        }
        assert_eq!(forest.nodes.values().count(), 0);
    }

    #[test]
    fn it_agrees_with_a_walk_to_the_root() {
        let steps = if cfg!(miri) { 60 } else { 20_000 };
        for (vertices, reach) in [(5, 4), (40, 2), (40, 39), (300, 3)] {
            compare_with_a_walk(vertices.min(steps / 8), reach, steps);
        }
    }
}
