-- The fleet's record, in KEYS[1].

local NOWHERE = {waiting = 0, priority = 0, parked = false, due = 0, ticket = 0, pool = NO_KEY, cost = NO_COST}

local function decodeFleetRow(data, at)
  local id, waiting, priority, parked, due, h1, h2, h3, g1, g2, g3, demand, ticket, pool, queued, limit, guess, seq, expires =
    unpack(FLEET_ROW, data, at)
  return {
    at = at, id = id, held = {h1, h2, h3}, guessed = {g1, g2, g3}, demand = demand,
    queued = queued, limit = limit, guess = guess == 1, seq = seq, expires = expires,
    place = waiting == 0 and NOWHERE or
      {waiting = waiting, priority = priority, parked = parked == 1, due = due, ticket = ticket, pool = pool},
  }
end

local function encodeFleetRow(r)
  local p, h, g = r.place, r.held, r.guessed
  return pack(FLEET_ROW, r.id, p.waiting, p.priority, p.parked and 1 or 0, p.due, h[1], h[2], h[3], g[1], g[2], g[3],
    r.demand, p.ticket, p.pool, r.queued, r.limit, r.guess and 1 or 0, r.seq, r.expires)
end

-- loadFleet returns the fleet, which is empty if it was missing or damaged.
local function loadFleet()
  local data, damaged = fetch(KEYS[1])
  if data and #data >= FLEET_HEAD_SIZE then
    local _, _, last, now, swept, tickets, expiry, changed, timeout, renewed, repaired, h1, h2, h3, g1, g2, g3, n, from =
      unpack(FLEET_HEAD, data)
    local rows = offsets(data, from, n, FLEET_ROW_SIZE)
    if rows and now >= 0 and now < 2 ^ 53 then
      return {
        wall = last, now = now, swept = swept, tickets = tickets, held = {h1, h2, h3}, guessed = {g1, g2, g3},
        expiry = expiry, changed = changed, timeout = timeout, renewed = renewed, repaired = repaired == 1,
        data = data, from = from, rows = rows, added = {}, size = FLEET_ROW_SIZE, decode = decodeFleetRow, encode = encodeFleetRow,
      }
    end
  end
  return {
    wall = 0, now = 0, swept = 0, tickets = 0, held = {0, 0, 0}, guessed = {0, 0, 0},
    expiry = math.huge, changed = time, timeout = 0, renewed = 0, repaired = damaged or data ~= nil,
    data = '', from = 1, rows = {}, added = {}, size = FLEET_ROW_SIZE, decode = decodeFleetRow, encode = encodeFleetRow,
  }
end

-- slack returns how long keys outlast their use: longer than any instance may
-- be silent, even if the clock jumps by an hour.
local function slack(fleet)
  return 2 * HOUR + fleet.timeout
end

local function saveFleet(fleet)
  if fleet.data == '' and call('TYPE', KEYS[1]).ok ~= 'hash' then call('DEL', KEYS[1]) end
  local renew = math.abs(wall - fleet.renewed) > MINUTE
  if renew then fleet.renewed = wall end
  local h, g = fleet.held, fleet.guessed
  call('HSET', KEYS[1], 'state', assemble(fleet, {
    pack(FLEET_HEAD, MARK, FORMAT, fleet.wall, fleet.now, fleet.swept, fleet.tickets, fleet.expiry, fleet.changed,
      fleet.timeout, fleet.renewed, fleet.repaired and 1 or 0, h[1], h[2], h[3], g[1], g[2], g[3], #fleet.rows),
  }))
  if renew then expire(KEYS[1], slack(fleet)) end
end

-- noteChange has each pool compare its rows with the fleet's again.
local function noteChange(fleet)
  fleet.changed = max(fleet.changed + 1, time)
end

-- dismiss drops the instances for which ok is false, and reports whether there were any.
local function dismiss(fleet, ok)
  if not keep(fleet, ok) then return false end
  noteChange(fleet)
  return true
end
