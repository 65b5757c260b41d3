package main

import (
	"container/list"
	"crypto/sha256"
	"slices"
	"sync"
	"time"
)

const (
	// keepAnswer outlasts every client's retries.
	keepAnswer = 2 * time.Minute
	maxAnswers = 16 << 10
	// maxOpen is how many requests may be with the daemon, which by default takes 512 connections of one caller.
	maxOpen = 480
	// maxRoutes is how many ports of one sender may wait for the same answer.
	maxRoutes = 4
)

// A requestKey is the same for a request and its retransmissions, from whatever port. It covers
// every byte, so that a request which reuses an identifier is decided anew (RFC 5080 section 2.2.2).
type requestKey [sha256.Size]byte

func keyOf(p packet, back route) requestKey {
	return sha256.Sum256(slices.Concat([]byte(back.from().String()+" "), p.raw, p.mac))
}

// answers gives each request one answer, however often it comes.
type answers struct {
	mu sync.Mutex
	// open has the ways back for each request that is being decided.
	open map[requestKey][]route
	kept map[requestKey][]byte
	// order has an expiry for each answer that is kept, the oldest first.
	order list.List
}

type expiry struct {
	key requestKey
	at  time.Time
}

func newAnswers() *answers {
	return &answers{open: map[requestKey][]route{}, kept: map[requestKey][]byte{}}
}

// A standing says what to do about a request.
type standing int

const (
	// fresh is to be decided, and then closed.
	fresh standing = iota
	// waiting will be sent the answer of the copy that came first.
	waiting
	answered
	noRoom
)

func (a *answers) begin(key requestKey, back route, now time.Time) (standing, []byte) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.prune(now)
	if answer, ok := a.kept[key]; ok {
		return answered, answer
	}
	routes, isOpen := a.open[key]
	if !isOpen && len(a.open) >= maxOpen {
		return noRoom, nil
	}
	if len(routes) < maxRoutes && !slices.Contains(routes, back) {
		a.open[key] = append(routes, back)
	}
	if isOpen {
		return waiting, nil
	}
	return fresh, nil
}

// close returns where to send the answer. Without one, the next copy of the request is decided again.
func (a *answers) close(key requestKey, answer []byte, now time.Time) []route {
	a.mu.Lock()
	defer a.mu.Unlock()
	routes := a.open[key]
	delete(a.open, key)
	if answer == nil {
		return nil
	}
	a.kept[key] = answer
	a.order.PushBack(expiry{key, now.Add(keepAnswer)})
	a.prune(now)
	return routes
}

func (a *answers) prune(now time.Time) {
	for a.order.Len() > 0 {
		oldest, _ := a.order.Front().Value.(expiry) // it holds nothing else
		if len(a.kept) <= maxAnswers && now.Before(oldest.at) {
			return
		}
		delete(a.kept, oldest.key)
		a.order.Remove(a.order.Front())
	}
}
