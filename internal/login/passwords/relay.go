package passwords

import (
	"context"
	"sync"
	"time"

	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/ident"
	"github.com/keyward/keyward/internal/refusal"
)

const (
	// answerWithin is how long a login waits for the directory.
	answerWithin = 6 * time.Second
	// maxOpen is how many logins may wait for it.
	maxOpen = 512
)

// A Question asks whether a password is that of an entry.
type Question struct {
	ID, Entry string
	Password  hsm.Secret
}

// An Answer is the directory's word on a Question.
type Answer struct {
	Right      bool      `json:"right,omitempty"`
	MustChange bool      `json:"must_change,omitempty" doc:"The password is temporary or has expired."`
	OneTime    bool      `json:"one_time,omitempty" doc:"The password holds a one-time code."`
	Changed    time.Time `json:"changed_at,omitzero"`
	Failed     bool      `json:"failed,omitempty" doc:"The directory gave no answer."`
}

// A Directory passes questions to the process that can reach one, which fetches them:
// the daemon has no network. Nothing of them is stored.
type Directory struct {
	mode      Mode
	questions chan Question

	mu sync.Mutex
	// open has the logins that wait, by their question's ID.
	open map[string]chan Answer
	// listening counts the calls of Next, and listened is when one last ended.
	listening int
	listened  time.Time
}

// NewDirectory returns one to which no question has been put.
func NewDirectory(mode Mode) *Directory {
	return &Directory{mode: mode, questions: make(chan Question), open: map[string]chan Answer{}}
}

// attended reports whether a process fetches questions.
func (d *Directory) attended() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.listening > 0 || time.Since(d.listened) < answerWithin
}

// Next waits for a question, and returns the zero one if ctx ends first.
func (d *Directory) Next(ctx context.Context) (q Question) {
	d.listen(+1)
	defer d.listen(-1)
	select {
	case q = <-d.questions:
	case <-ctx.Done():
	}
	return q
}

func (d *Directory) listen(change int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.listening += change
	d.listened = time.Now()
}

// Reply ends a question. A second answer, or a late one, is dropped.
func (d *Directory) Reply(id string, answer Answer) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if waiting, ok := d.open[id]; ok {
		waiting <- answer
		delete(d.open, id)
	}
}

func (d *Directory) ask(ctx context.Context, q Question) (Answer, error) {
	q.ID = ident.New()
	answered, ok := d.begin(q.ID)
	defer d.Reply(q.ID, Answer{}) // closes it, if it is still open
	if !ok || !d.attended() {
		return Answer{}, unavailable()
	}
	ctx, cancel := context.WithTimeout(ctx, answerWithin)
	defer cancel()
	select {
	case d.questions <- q:
	case <-ctx.Done():
		return Answer{}, unavailable()
	}
	select {
	case answer := <-answered:
		if !answer.Failed {
			return answer, nil
		}
	case <-ctx.Done():
	}
	return Answer{}, unavailable()
}

func (d *Directory) begin(id string) (answered chan Answer, ok bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.open) >= maxOpen {
		return nil, false
	}
	d.open[id] = make(chan Answer, 1)
	return d.open[id], true
}

func unavailable() error {
	return refusal.New(refusal.Busy, "directory_unavailable", "the directory that checks passwords does not answer")
}
