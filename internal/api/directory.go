package api

import (
	"context"
	"time"

	"github.com/keyward/keyward/internal/accounts/directory"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/api/admin"
	"github.com/keyward/keyward/internal/api/peer"
	"github.com/keyward/keyward/internal/login/passwords"
)

// claimWait is how long a claim of a password check stays open.
const claimWait = 20 * time.Second

// MountDirectory adds the routes of keyward directory, and those with which officers oversee it.
// A claim that waits ends with serving.
func (s *Server) MountDirectory(serving context.Context, d *directory.Directory, im *importer.Importer) {
	process := roles(peer.Directory)
	handle(s, route{
		pattern: "GET /v1/directory/links", summary: "List the subscribers who came from a directory or a file.",
		roles: roles(peer.Directory, peer.Officer), query: []parameter{{Name: "after", Description: "The next of the page before."}},
	}, func(c *call, _ none) (page admin.Links, err error) {
		if authorise(c, roles(peer.Officer)) != nil && d.Enabled() != nil {
			return page, d.Enabled()
		}
		page.Time = s.core.Now().UTC()
		page.Links, page.Next, err = im.Links(c, c.query.Get("after"))
		return page, err
	})
	handle(s, route{
		pattern: "POST /v1/directory/entries", summary: "Create, update and resume the subscribers of some entries.",
		roles: process, limit: admin.MaxImportBody, timeout: time.Minute, entries: importer.MaxBatch, turn: oneAtATime(),
	}, func(c *call, in admin.Entries) (admin.ImportResults, error) {
		results, err := d.Follow(c, in.Reading, in.Entries)
		return admin.ImportResults{Results: results}, err
	})
	handle(s, route{
		pattern: "POST /v1/directory/leavers", summary: "Suspend all the leavers of a pass, unless they are too many.",
		roles: process, limit: 4 << 20, timeout: 10 * time.Minute, entries: directory.MaxSuspensions, turn: oneAtATime(),
	}, func(c *call, in directory.Leavers) (directory.Suspended, error) { return d.Suspend(c, in) })
	handle(s, route{
		pattern: "POST /v1/directory/passes", summary: "Say how a pass ended.", roles: process, limit: 1 << 20, entries: directory.MaxProblems,
	}, func(_ *call, in directory.Pass) (none, error) { return none{}, d.Report(in) })

	handle(s, route{pattern: "POST /v1/directory/password-checks", summary: "Wait up to 20 s for a password to check.", roles: process},
		func(c *call, _ none) (admin.PasswordCheck, error) {
			ctx, cancel := context.WithTimeout(c, claimWait)
			defer cancel()
			defer context.AfterFunc(serving, cancel)()
			q := d.Checks.Next(ctx)
			return admin.PasswordCheck{ID: q.ID, Entry: q.Entry, Password: string(q.Password)}, nil
		})
	handle(s, route{pattern: "POST /v1/directory/password-checks/{id}", summary: "Give the directory's word on a password.", roles: process},
		func(c *call, in passwords.Answer) (none, error) {
			d.Checks.Reply(c.path("id"), in)
			return none{}, nil
		})

	handle(s, route{pattern: "GET /v1/directory", summary: "Show the last pass, and what waits for staff.", roles: roles(peer.Registrar, peer.Officer)},
		func(*call, none) (directory.Status, error) { return d.Status(), d.Enabled() })
	handle(s, route{
		pattern: "POST /v1/directory/approval", summary: "Suspend the leavers who are held.", roles: roles(peer.Officer), timeout: 10 * time.Minute,
	}, func(c *call, in admin.LeaverCount) (none, error) { return none{}, d.Approve(c, in.Count) })
	handle(s, route{
		pattern: "POST /v1/subscribers/{id}/adoption", roles: roles(peer.Registrar),
		summary: "Let the entry with a subscriber's username take them. The caller must be an officer as well as a registrar.",
	}, func(c *call, _ none) (none, error) {
		if err := authorise(c, roles(peer.Officer)); err != nil {
			return none{}, err
		}
		return none{}, d.Adopt(c, c.path("id"))
	})
}
