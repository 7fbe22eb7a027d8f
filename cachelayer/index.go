package cachelayer

import "slices"

// index has the offsets of demoted changes by the hashes of their keys, in about nine bytes each.
// Keys whose hashes collide share their offsets, so whoever fetches one must compare the record's key.
// The zero value is empty, and the partition's lock guards it.
type index struct {
	// Each bucket is sorted. A word is 32 bits of the hash, 31 of the offset past base, and spanBit.
	buckets     [][]uint64
	base        int64
	keys, bytes int64 // keys counts the distinct hashes
	words       int64
}

const (
	// spanBit marks a hash's only word if its changes may lie anywhere up to that offset.
	spanBit = 1
	// A hash with more offsets than this gets a span, so that any number of changes takes one word.
	mostOffsets = 8

	offsetRange = 1 << 31
	hashBits    = 0xffffffff_00000000
	bucketBytes = 24
	wordBytes   = 9 // with the buckets' spare room
)

// find returns a hash's bucket, and where its words lie in that.
func (x *index) find(hash uint64) (bucket *[]uint64, from, to int) {
	bucket = &x.buckets[uint32(hash)%uint32(len(x.buckets))]
	from, _ = slices.BinarySearch(*bucket, hash&hashBits)
	to = from
	for to < len(*bucket) && (*bucket)[to]&hashBits == hash&hashBits {
		to++
	}
	return bucket, from, to
}

func (x *index) has(hash uint64) bool {
	if x.keys == 0 {
		return false
	}
	_, from, to := x.find(hash)
	return from < to
}

func (x *index) offsetOf(word uint64) int64 { return x.base + int64(uint32(word)>>1) }

// offsets returns a hash's offsets in order, or the end of its span. They are nil if it has none.
func (x *index) offsets(hash uint64) (offsets []int64, span bool) {
	if x.keys == 0 {
		return nil, false
	}
	bucket, from, to := x.find(hash)
	for _, word := range (*bucket)[from:to] {
		offsets, span = append(offsets, x.offsetOf(word)), word&spanBit != 0
	}
	return offsets, span
}

// open prepares an empty index for the offsets from base on.
func (x *index) open(buckets int, base int64) {
	*x = index{buckets: make([][]uint64, buckets), base: base, bytes: int64(buckets) * bucketBytes}
}

// add notes an offset, which must lie within offsetRange of base. whole says that the change hides all earlier ones.
func (x *index) add(hash uint64, offset int64, whole bool) {
	bucket, from, to := x.find(hash)
	old, word := (*bucket)[from:to], hash&hashBits|uint64(offset-x.base)<<1
	var buffer [mostOffsets + 1]uint64
	words, span := append(buffer[:0], word), false
	for _, w := range old {
		if w != word && (!whole || w > word) {
			words, span = append(words, w), span || w&spanBit != 0
		}
	}
	slices.Sort(words)
	if span || len(words) > mostOffsets {
		words = append(words[:0], words[len(words)-1]|spanBit)
	}
	if len(old) == 0 {
		x.keys++
	}
	x.words += int64(len(words) - len(old))
	if n := len(*bucket) - len(old) + len(words); n > cap(*bucket) {
		x.resize(bucket, n)
	}
	*bucket = slices.Replace(*bucket, from, to, words...)
}

// resize leaves less room to grow than append would, and counts what the allocator rounds up to.
func (x *index) resize(bucket *[]uint64, n int) {
	resized := append(slices.Grow([]uint64(nil), n+n/32), *bucket...)
	x.bytes += 8 * int64(cap(resized)-cap(*bucket))
	*bucket = resized
}

// squeeze gives a span to each hash that has several offsets, unless that would free too little to pay for the pass.
func (x *index) squeeze() {
	if x.words-x.keys <= x.keys/64 {
		return
	}
	for i := range x.buckets {
		bucket := &x.buckets[i]
		left := (*bucket)[:0]
		for _, word := range *bucket {
			if n := len(left); n > 0 && left[n-1]&hashBits == word&hashBits {
				left[n-1] = word | spanBit
			} else {
				left = append(left, word)
			}
		}
		if len(left) < len(*bucket) {
			*bucket = left
			x.resize(bucket, len(left))
		}
	}
	x.words = x.keys
}

// trim drops the offsets below one.
func (x *index) trim(below int64) {
	if x.buckets == nil || below <= x.base {
		return
	}
	x.keys, x.words = 0, 0
	for i := range x.buckets {
		bucket := &x.buckets[i]
		left := (*bucket)[:0]
		for _, word := range *bucket {
			if x.offsetOf(word) < below {
				continue
			}
			if len(left) == 0 || left[len(left)-1]&hashBits != word&hashBits {
				x.keys++
			}
			left = append(left, word-uint64(below-x.base)<<1)
		}
		*bucket, x.words = left, x.words+int64(len(left))
		if len(left) < cap(left)*3/4 {
			x.resize(bucket, len(left))
		}
	}
	x.base = below
	if x.keys == 0 {
		*x = index{}
	}
}

// filter is a Bloom filter of the keys whose changes found no room even in the index. Those keys,
// and the few that it takes for them, cannot be read until the checkpoint has passed last.
type filter struct {
	bits        []uint64
	first, last int64
	older       *filter // of the changes below first; it has no older one itself
}

// Five suit a filter with about eight bits for each key, as it has at ten times the keys that writers may leave.
const filterHashes = 5

func (f *filter) bit(hash, i uint64) (word *uint64, mask uint64) {
	n := (hash + i*(hash>>32|hash<<32|1)) % uint64(64*len(f.bits))
	return &f.bits[n/64], 1 << (n % 64)
}

func (f *filter) add(hash uint64, offset int64) {
	for i := range uint64(filterHashes) {
		word, mask := f.bit(hash, i)
		*word |= mask
	}
	f.last = offset
}

// halve keeps every key, and mistakes more others for them. The number of words must be even.
func (f *filter) halve() {
	half := slices.Clone(f.bits[:len(f.bits)/2])
	for i, word := range f.bits[len(half):] {
		half[i] |= word
	}
	f.bits = half
}

// bytes counts the older filter too.
func (f *filter) bytes() int64 {
	if f == nil {
		return 0
	}
	return 8*int64(len(f.bits)) + f.older.bytes()
}

// has asks the older filter too. It is false for a nil filter.
func (f *filter) has(hash uint64) bool {
	if f == nil {
		return false
	}
	for i := range uint64(filterHashes) {
		if word, mask := f.bit(hash, i); *word&mask == 0 {
			return f.older.has(hash)
		}
	}
	return true
}
