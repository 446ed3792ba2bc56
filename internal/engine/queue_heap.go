package engine

// An indexedHeap is a [container/heap] whose elements keep their own index, so that any of
// them can be fixed or removed.
type indexedHeap[T interface {
	Less(T) bool
	HeapIndex() *int
}] []T

// add appends an element, which [heap.Fix] then puts in its place.
func (h *indexedHeap[T]) add(x T) {
	*x.HeapIndex() = len(*h)
	*h = append(*h, x)
}

// children returns the children of element i. In sorted order, neither comes before it.
func (h indexedHeap[T]) children(i int) []T { return h[min(2*i+1, len(h)):min(2*i+3, len(h))] }

// emptied returns the heap without its elements. It keeps the memory only for one.
func (h indexedHeap[T]) emptied() indexedHeap[T] {
	if cap(h) > 1 {
		return nil
	}
	return dropFirst(h, len(h))
}

func (h *indexedHeap[T]) Len() int           { return len(*h) }
func (h *indexedHeap[T]) Less(i, j int) bool { return (*h)[i].Less((*h)[j]) }

func (h *indexedHeap[T]) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	*s[i].HeapIndex(), *s[j].HeapIndex() = i, j
}

func (h *indexedHeap[T]) Push(x any) {
	element, _ := x.(T)
	h.add(element)
}

func (h *indexedHeap[T]) Pop() any {
	last := len(*h) - 1
	x := (*h)[last]
	clear((*h)[last:])
	*h = (*h)[:last]
	return x
}
