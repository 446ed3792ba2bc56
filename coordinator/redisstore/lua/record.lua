-- What the records of the fleet and of a pool have in common: a clock, and a row
-- for each instance.
--
-- Unpacking all rows at each request would cost more than the rest of it. So rows
-- are stored in the order of the line, and an entry of record.rows is only an
-- offset into record.data until somebody needs the row. The row of the instance
-- that makes the request is kept apart, as record.me.

-- offsets lists where the n rows of data start, or returns nil if they do not fit.
local function offsets(data, from, n, size)
  if from + n * size ~= #data + 1 then return nil end
  local rows = {}
  for i = 1, n do rows[i] = from + (i - 1) * size end
  return rows
end

-- advance moves a record's clock, never back and by at most longest.
local function advance(record, longest)
  if record.now == 0 then record.wall, record.now = wall, wall end
  local elapsed = min(max(0, wall - record.wall), longest)
  record.wall, record.now = wall, record.now + elapsed
  return elapsed
end

-- row returns the i'th row. Whoever changes it clears its offset, row.at.
local function row(record, i)
  local entry = record.rows[i]
  if type(entry) == 'number' then
    entry = record.decode(record.data, entry)
    record.rows[i] = entry
  end
  return entry
end

-- search returns the index of an instance's row, or nil.
local function search(record, id)
  local rows, at = record.rows, locate(record.data, record.from, record.size, id)
  if not at and not record.added[id] then return nil end
  for i = 1, #rows do
    local entry = rows[i]
    if entry == at or (type(entry) == 'table' and entry.id == id) then return i end
  end
end

-- take removes an instance's row from record.rows and returns it, or nil.
local function take(record, id)
  local i = search(record, id)
  if not i then return nil end
  local r = row(record, i)
  table.remove(record.rows, i)
  return r
end

-- before reports whether place a comes before place b.
local function before(a, b)
  return a.priority > b.priority or (a.priority == b.priority and a.ticket < b.ticket)
end

-- put adds a changed row to record.rows. Those with no place in line go last.
local function put(record, r)
  local rows, mine = record.rows, r.place
  local low, high = mine.waiting > 0 and 1 or #rows + 1, #rows + 1
  while low < high do
    local middle = floor((low + high) / 2)
    local place = row(record, middle).place
    if place.waiting > 0 and not before(mine, place) then low = middle + 1 else high = middle end
  end
  r.at, record.added[r.id] = nil, true
  table.insert(rows, low, r)
end

-- hold sets one of a row's counts of calls, and keeps the record's sum of them.
local function hold(sum, held, background, low, rest)
  sum[1], sum[2], sum[3] = sum[1] + background - held[1], sum[2] + low - held[2], sum[3] + rest - held[3]
  held[1], held[2], held[3] = background, low, rest
end

-- tally adds a row's calls to the totals of a record or a summary, or takes them off.
local function tally(totals, r, sign)
  local held, guessed = totals.held, totals.guessed
  for class = 1, 3 do
    held[class] = held[class] + sign * r.held[class]
    if guessed then guessed[class] = guessed[class] + sign * r.guessed[class] end
  end
end

-- keep drops the rows for which ok is false, and reports whether there were any. It adds up the
-- record's totals anew, so that damage does not leave them wrong for good.
local function keep(record, ok)
  local kept, n = {}, #record.rows
  record.held, record.guessed = {0, 0, 0}, record.guessed and {0, 0, 0}
  if record.me then tally(record, record.me, 1) end
  for i = 1, n do
    local r = row(record, i)
    if ok(r) then
      kept[#kept + 1] = r
      tally(record, r, 1)
    end
  end
  record.rows = kept
  return #kept < n
end

-- assemble joins parts and the rows. Runs of unchanged rows are copied as they are.
local function assemble(record, parts)
  local rows, size, from, to = record.rows, record.size, nil, nil
  for i = 1, #rows do
    local entry = rows[i]
    if entry == to then
      to = to + size
    else
      local at = entry
      if type(entry) == 'table' then at = entry.at end
      if from and at ~= to then parts[#parts + 1], from = sub(record.data, from, to - 1), nil end
      if at then
        from, to = from or at, at + size
      else
        parts[#parts + 1], to = record.encode(entry), nil
      end
    end
  end
  if from then parts[#parts + 1] = sub(record.data, from, to - 1) end
  return table.concat(parts)
end

-- expire gives a key a lifetime.
local function expire(key, lifetime)
  call('PEXPIRE', key, string.format('%.0f', lifetime / 1000))
end
