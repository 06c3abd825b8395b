"""Why an estimate moved between two vintages of the data, value by value."""

from srtm._news.call import news
from srtm._news.result import News

__all__ = ["News", "news"]
